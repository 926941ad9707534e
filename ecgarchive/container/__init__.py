"""Sealed HDF5 containers. `writer` needs h5py; `reader` does not."""
