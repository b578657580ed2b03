"""The table engine, for programs' outputs, data files and PEST's CSV files.

``rows`` cuts lines into cells, ``cells`` reads one, and a ``Table`` holds them and decides whether
they are clearly numbers. What differs is only which lines count as rows: ``by_header`` takes those
under named columns, ``by_shape`` and ``choice`` those that look alike, and ``delimited`` them all.
"""
