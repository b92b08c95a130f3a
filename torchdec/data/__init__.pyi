from .loader import NodeLoader as NodeLoader
from .partitions import partition as partition
from .preparing import open_in_turns as open_in_turns
from .shards import Shards as Shards
from .vision import load_vision as load_vision
