"""The topics of a ULog file. This runs in a process of its own."""

import contextlib
import io

import numpy as np
from pyulog import ULog


def convert(path: str) -> bytes:
    """Return an ``.npz`` of each topic's fields, their `names`, and whether it is `damaged`."""
    with contextlib.redirect_stdout(io.StringIO()):  # it prints what it finds wrong
        log = ULog(path)
    arrays = {
        f"{topic.name}{f'_{topic.multi_id}' * bool(topic.multi_id)}.{field}": values
        for topic in log.data_list
        for field, values in topic.data.items()
    }
    out, names = io.BytesIO(), np.array([*arrays], str)
    np.savez(out, *arrays.values(), names=names, damaged=np.array(log.file_corruption))
    return out.getvalue()
