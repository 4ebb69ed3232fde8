"""The kernels are Numba loops on plain arrays. They are serial and cached, and they release the GIL."""
