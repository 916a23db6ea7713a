from .report.tables import paper_table as paper_table
from .scoring.comparison import compare as compare
from .scoring.statistics import aggregate as aggregate
from .scoring.statistics import summarize as summarize
from .scoring.validation import Validation as Validation
from .studies.ceiling import ceiling as ceiling
