from .learned.grid_policy import GridPolicy as GridPolicy
from .learned.set_policy import SetPolicy as SetPolicy
from .live.controller import Controller as Controller
from .live.readings import PluggedEV as PluggedEV
from .registry import NAMES as NAMES
from .registry import make as make
from .registry import solve_oracle as solve_oracle
from .site_control.wrappers import SiteControl as SiteControl
