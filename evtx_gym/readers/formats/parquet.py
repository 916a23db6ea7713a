"""Parquet files, through pyarrow."""

from collections.abc import Iterator

from evtx_gym.readers.formats.sheet import USE_INSTEAD, Sheet, cell_text, check_shape, check_size
from evtx_gym.support.errors import InputError
from evtx_gym.support.extras import require_extra

_BATCH_ROWS = 1000


def parquet_sheet(data: bytes, source: str) -> Sheet:
    require_extra("parquet", f"{source}, a Parquet file,")
    metadata: list[list[str]] = []
    return Sheet(_rows(data, source, metadata), ["Parquet."], metadata=metadata)


def _rows(data: bytes, source: str, metadata: list[list[str]]) -> Iterator[list[str]]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        about = pq.read_metadata(pa.BufferReader(data))
        check_shape(source, rows=about.num_rows, columns=about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        check_size(sum(group.total_byte_size for group in groups), f"{source} unpacks to")
        fields = [f for f in about.schema.to_arrow_schema() if not pa.types.is_nested(f.type)]
        names = [field.name for field in fields]
        zones = {field.type.tz for field in fields if pa.types.is_timestamp(field.type)}
        metadata += [["time zone", zone] for zone in zones if zone]
        # pandas stores an unnamed index under such a name.
        yield ["" if name.startswith("__index_level_") else name for name in names]
        # As a dictionary, a long text that fills every row is unpacked only once.
        file = pq.ParquetFile(pa.BufferReader(data), read_dictionary=names)
        size = 0
        for batch in file.iter_batches(_BATCH_ROWS, columns=names, use_threads=False):
            columns = []
            for column in batch.columns:
                if pa.types.is_dictionary(column.type):
                    used = column.indices.drop_null().unique().to_pylist()
                    texts = {index: cell_text(column.dictionary[index].as_py()) for index in used}
                    columns.append([texts.get(index, "") for index in column.indices.to_pylist()])
                else:
                    columns.append([cell_text(value) for value in column.to_pylist()])
            size += sum(len(cell) + 1 for cells in columns for cell in cells)
            check_size(size, f"{source} unpacks to")
            yield from map(list, zip(*columns, strict=True))
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError, OverflowError) as error:
        raise InputError(f"{source} is a damaged Parquet file: {error}. {USE_INSTEAD}") from None
