from .batches import ConstantBatch as ConstantBatch
from .batches import GeometricBatch as GeometricBatch
from .batches import LinearBatch as LinearBatch
from .conjugate import Conjugate as Conjugate
from .zeroth import Coordinates as Coordinates
from .zeroth import OnePoint as OnePoint
from .zeroth import TwoPoint as TwoPoint
