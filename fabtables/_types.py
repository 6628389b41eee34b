"""Array type aliases."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]  # row indices
Codes = NDArray[np.intp]  # the integer code of each row's label or group
Labels = NDArray[np.object_]  # label strings
