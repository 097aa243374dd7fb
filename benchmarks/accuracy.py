"""The error on every reference case, in both precisions, as a share of the forward."""

from collections.abc import Iterator

import jax
import numpy as np
from common import REFERENCE, case, show

import jaxfwd


def errors() -> Iterator[tuple]:
    names = sorted(path.stem for path in REFERENCE.glob("*.json"))
    for x64 in (True, False):
        for hard in (False, True):
            misses, honesty, failed = [], [], 0
            for name in (name for name in names if name.startswith("hard") == hard):
                with jax.enable_x64(x64):
                    model, options, truth = case(name)
                    found = jax.device_get(jaxfwd.price(model, options))
                miss, forward = np.abs(found.value - truth), np.asarray(options.forward)
                misses.append((miss / forward).max())
                honesty.append((miss / (found.error + 1e-12 * forward)).max())
                failed += int((~found.ok).sum())
            cases = f"{len(misses)} {'hard' if hard else 'ordinary'}"
            yield "float64" if x64 else "float32", cases, float(max(misses)), float(max(honesty)), failed


if __name__ == "__main__":
    jaxfwd.enable_cache()
    show("Reference cases", ["Precision", "Cases", "Largest miss", "Miss / `error`", "Rows not ok"], errors())
