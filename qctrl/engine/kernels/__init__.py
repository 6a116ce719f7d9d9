"""The compiled inner loops, which work on plain arrays.

Two conventions hold throughout. `first` is the first of the rows of a batch that are in the lanes,
and `at` is the index of a segment or an offset into an array. A *slope* is a derivative by the
estimated parameter, and `d_x` is the cotangent of x: the derivative of the figure of merit by x.
"""
