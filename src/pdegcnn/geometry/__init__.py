"""The group SE(2), and the formulas of the kernels on it.

x is the column, y the row, and orientation o of O is the angle 2πo/O from +x toward +y.
"""
