"""The HTML page of a run.

Start at `data`, which is what a run hands over. `page` fills in `assets/page.html`, whose scripts draw the `payload`.
"""
