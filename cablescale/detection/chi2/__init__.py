"""The paper's windowed-mean chi-square test, which needs no activity map.

Start at `scanner`, which runs the filter of `model` and tests its innovations with `statistic`.
"""
