"""The preconditioners that the policy chooses from."""

from ..square.choices import ApproximateBuilder, BicgstabBuilder, CgBuilder
from ..square.definite import DefiniteBuilder
from ..square.incomplete import IncompleteBuilder
from ..square.lu import LuBuilder
from .banded.factor import BandBuilder
from .base import Builder
from .block_qr.factor import BlockBuilder
from .dense import DenseBuilder
from .fourier import FourierBuilder
from .gram.builder import UnresolvedBuilder
from .graph.approximate import LaplacianBuilder
from .in_place import InPlaceBuilder
from .scaling import ColumnBuilder
from .sketch import SketchBuilder
from .sparse.factor import SparseBuilder

#: The builders, from the least to the most robust. The policy takes the cheapest. Once it has used
#: one, it considers only those that come later in this list.
BUILDERS: tuple[type[Builder], ...] = (
    CgBuilder,
    ApproximateBuilder,
    ColumnBuilder,
    FourierBuilder,
    LaplacianBuilder,
    BicgstabBuilder,
    SketchBuilder,
    UnresolvedBuilder,
    DefiniteBuilder,
    LuBuilder,
    IncompleteBuilder,
    BandBuilder,
    SparseBuilder,
    InPlaceBuilder,
    BlockBuilder,
    DenseBuilder,
)
