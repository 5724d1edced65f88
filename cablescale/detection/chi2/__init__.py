"""The paper's windowed-mean chi-square test, which needs no activity map."""
