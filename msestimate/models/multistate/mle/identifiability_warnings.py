from msestimate.inference.summary import UNIDENTIFIED as UNIDENTIFIED  # TEMPORARY
from msestimate.models.multistate.prediction.identifiability import statuses as statuses
