from typing import Any


def adapted(fit: Any) -> Any:
    return fit
