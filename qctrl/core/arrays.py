"""The array types of the package's signatures."""

from typing import Any

from numpy.typing import NDArray
from scipy.sparse import csr_array

Array = NDArray[Any]
# Operators are kept in this form, and never changed in place.
Sparse = csr_array
