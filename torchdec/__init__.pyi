from . import data as data
from . import nn as nn
from . import optim as optim
from . import oracles as oracles
from . import ot as ot
from . import problems as problems
from . import prox as prox
from .data.evaluation import evaluate as evaluate
from .data.private import private_backward as private_backward
from .network.constraint import Constraint as Constraint
from .network.network import Network as Network
from .nn.losses import per_node as per_node
from .nn.replicas import Replicas as Replicas
from .optim.clipping import clip_grad_norm_ as clip_grad_norm_
from .oracles.smoothness import estimate_smoothness as estimate_smoothness
from .ot.solve import barycenter as barycenter
from .run.api import compare as compare
from .run.api import load_model as load_model
from .run.api import train as train
from .run.checkpoint import load as load
from .run.checkpoint import save as save
from .run.monitor import Monitor as Monitor

__version__: str
