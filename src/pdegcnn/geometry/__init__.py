"""The groups SE(2) and SE(3), and the formulas of the kernels on their spaces.

x is the column, y the row and z the depth. On M₂, orientation o of O is the angle 2πo/O from +x toward +y.
"""
