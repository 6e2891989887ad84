"""Type aliases for NumPy arrays. Vector and Matrix hold float64; Array holds any dtype."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Array: TypeAlias = NDArray[Any]
