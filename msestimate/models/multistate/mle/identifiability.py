from msestimate.models.multistate.prediction.identifiability import Flatness as Flatness  # TEMPORARY
