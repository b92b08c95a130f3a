from .smooth import Logistic as Logistic
from .smooth import Ridge as Ridge
