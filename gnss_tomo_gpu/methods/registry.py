"""The methods by name."""

from gnss_tomo_gpu.methods.base import Method
from gnss_tomo_gpu.methods.idw import Idw

METHODS: dict[str, type[Method]] = {"idw": Idw}
