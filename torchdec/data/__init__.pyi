from .loader import NodeLoader as NodeLoader
from .partitions import partition as partition
from .shards import Shards as Shards
