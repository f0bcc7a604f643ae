from typing import Any


def multistate_stand_in(model: Any, data: Any, method: str, options: Any) -> Any:  # TEMPORARY
    return model._unfitted(data, method, options)


aging_stand_in = multistate_stand_in
