"""A dataset's way in, one folder per stage: `readers`, `labels`, `checking` and `feeding`.

`datasets.py` opens a folder, and is the place to start. `memory.py` opens arrays and other data in
memory. `writers.py` writes a dataset out again.
"""
