"""Make power networks smaller and keep them electrically equivalent."""

from ._version import __version__
from .core.view import NetView
from .errors import ConvergenceError, FileError, InputError, MissingExtraError, ReductionError
from .files import read, read_buses, read_profiles, to_powermodels, write
from .reductions.base import Reduction
from .reductions.chain import Chain
from .reductions.degree_two import DegreeTwoReduction
from .reductions.inversion import InversionReduction
from .reductions.kron import KronReduction, kron_reduce
from .reductions.radial import RadialReduction
from .reductions.rei import ReiReduction
from .reductions.ward import WardReduction
from .reductions.zero_impedance import ZeroImpedanceReduction
from .result import ReductionResult
from .studies.compare import Comparison

__all__ = [
    "Chain",
    "Comparison",
    "ConvergenceError",
    "DegreeTwoReduction",
    "FileError",
    "InputError",
    "InversionReduction",
    "KronReduction",
    "MissingExtraError",
    "NetView",
    "RadialReduction",
    "Reduction",
    "ReductionError",
    "ReductionResult",
    "ReiReduction",
    "WardReduction",
    "ZeroImpedanceReduction",
    "__version__",
    "kron_reduce",
    "read",
    "read_buses",
    "read_profiles",
    "to_powermodels",
    "write",
]
