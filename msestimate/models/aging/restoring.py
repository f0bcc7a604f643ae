"""Making an aging fit again from the contents of a saved file."""

import numpy as np

from msestimate.inference.bayes.trace import Trace
from msestimate.inference.fit.saving import Datasets, Description, arrays_of
from msestimate.inference.settings import Settings
from msestimate.models.aging.bayes.posterior import AgingPosterior
from msestimate.models.aging.fit import AgingFit
from msestimate.models.aging.fitting_record import AgingRecord
from msestimate.models.aging.model import PhaseTypeAging


def restore_aging(header: Description, groups: Datasets) -> AgingFit:
    description, arrays = header["aging"], arrays_of(groups["arrays"])
    model, record = PhaseTypeAging(**description["model"]), AgingRecord.restored(description["record"])
    if list(model.parameters) != description["parameters"]:
        raise ValueError("its parameters do not match its model")
    if record.method != "bayes":
        return AgingFit(model, record, arrays["parameters"], arrays["best"])
    settings = Settings(**description["settings"])
    own = arrays["parameters"][:, : len(record.levels)].reshape(settings.chains, settings.draws, -1)
    trace = Trace(
        description["labels"],
        np.concatenate([own, arrays.get("others", own[..., :0])], axis=-1),
        groups["sample_stats"].drop_encoding(),
        settings,
        {name: arrays[name] for name in ("r_hat", "ess_bulk", "ess_tail")},
        variables=groups["posterior"].drop_vars(["coefficient", "parameter"]).drop_encoding(),
    )
    posterior = AgingPosterior(model, record, arrays["parameters"], arrays["best"], trace)
    posterior._can_refit = description.get("can_refit", True)
    return posterior
