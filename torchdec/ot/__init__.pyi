from .costs import Grid as Grid
from .solve import BarycenterResult as BarycenterResult
from .stream import StreamingBarycenter as StreamingBarycenter
