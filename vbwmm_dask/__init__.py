"""Unsupervised classification of polarimetric SAR scenes, on Dask."""

import lazy_loader
import wrapt

from vbwmm_dask.views import accessor as _accessor

# The names are listed in __init__.pyi. They load on first use, so that the command starts at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# `.vbwmm` appears once xarray is imported, be that before or after this package.
wrapt.register_post_import_hook(_accessor.register, "xarray")
