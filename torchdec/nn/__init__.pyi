from .barycenter import WassersteinBarycenter as WassersteinBarycenter
from .losses import per_node as per_node
from .replicas import Replicas as Replicas
