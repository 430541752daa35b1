"""A dataset's way in, one folder per stage: `readers`, `labels`, `checking` and `feeding`.

`datasets.py` opens one, and is the place to start. `writing` is the way out again.
"""
