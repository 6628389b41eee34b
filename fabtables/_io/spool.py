"""Buffer batches for repeated iteration: in memory up to a limit, and then on disk."""

import functools
import io
import tempfile
import weakref
from collections.abc import Iterable, Iterator

import pyarrow as pa

MAX_MEMORY_BYTES = 32 << 20


class Spool:
    """The constructor consumes all `batches`. Several iterations may be interleaved."""

    def __init__(self, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
        self.row_count = 0
        self._schema = schema
        self._memory_batches: list[pa.RecordBatch] = []
        self._disk_ranges: list[range] = []  # the byte range of each batch
        total_bytes = 0
        for batch in batches:
            self.row_count += len(batch)
            total_bytes += batch.get_total_buffer_size()
            if total_bytes <= MAX_MEMORY_BYTES:
                self._memory_batches.append(batch)
            else:
                self._write_batch(batch)

    def iter_batches(self) -> Iterator[pa.RecordBatch]:
        yield from self._memory_batches
        for byte_range in self._disk_ranges:
            buffer = pa.allocate_buffer(len(byte_range))  # Arrow's memory pool reuses buffers
            self._file.seek(byte_range.start)
            self._file.readinto(buffer)
            yield pa.ipc.open_stream(buffer).read_next_batch()

    def _write_batch(self, batch: pa.RecordBatch) -> None:
        start = self._file.tell()
        with pa.ipc.new_stream(self._file, self._schema) as writer:
            writer.write_batch(batch)
        self._disk_ranges.append(range(start, self._file.tell()))

    @functools.cached_property
    def _file(self) -> io.BufferedRandom:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file
