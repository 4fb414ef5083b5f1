"""The CUDA back end. Nothing here is imported until a call may use a GPU."""
