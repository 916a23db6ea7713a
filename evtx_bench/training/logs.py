"""Training logs for TensorBoard."""

import io
import time
import uuid
from pathlib import Path
from typing import Any

from stable_baselines3.common.logger import KVWriter
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter


def new_log_name() -> str:
    """A log's path in a model folder. TensorBoard reads a folder's logs in the order of names."""
    return f"tensorboard/events.out.tfevents.{int(time.time())}.{uuid.uuid4().hex[:8]}"


class EventLog(KVWriter):
    """Appends scalars to one file.

    SB3's writer picks the file's name itself, so the run could not list it beforehand, and it
    writes from a thread that dies on a full disk.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        path.parent.mkdir(parents=True, exist_ok=True)
        self._append(file_version="brain.Event:2")

    def write(
        self, key_values: dict[str, Any], key_excluded: dict[str, tuple[str, ...]], step: int = 0
    ) -> None:
        """Log one step's values."""
        values = [
            Summary.Value(tag=key, simple_value=float(value))
            for key, value in key_values.items()
            if "tensorboard" not in (key_excluded.get(key) or ())
        ]
        self._append(step=step, summary=Summary(value=values))

    def close(self) -> None:
        """Nothing stays open."""

    def _append(self, **fields: Any) -> None:
        record = io.BytesIO()
        RecordWriter(record).write(Event(wall_time=time.time(), **fields).SerializeToString())
        with self._path.open("ab") as file:
            file.write(record.getvalue())
