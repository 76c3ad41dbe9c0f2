"""Records that are stored by field: all sensors' values of one field, then those of the next.

In Python that is one record whose fields are arrays: `table["mean"][sensor]`. Compiled code reads
and writes it as it would an array of records, `table[sensor]["mean"]`, and with a block of sensors
in place of one it gets the lanes of them all. No index may be negative.
"""

import operator
import zlib
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import models, register_model

from detector.support import blocks
from detector.support.arrays import Records
from detector.support.blocks import BLOCK, padded_size
from detector.support.jit import extend

Columns: TypeAlias = Any


@lru_cache(1_024)
def by_field(record: np.dtype[Any], count: int) -> np.dtype[Any]:
    """The type of so many records. Each field has room for whole blocks."""
    width, names = padded_size(count), record.names or ()
    return np.dtype(
        {
            "names": names,
            "formats": [(record[name], (count,)) for name in names],
            "offsets": [width * offset for _, offset, *_ in (record.fields or {}).values()],
            "itemsize": width * record.itemsize,
        }
    )


def fill(table: Columns, source: Any, chosen: Any = slice(None)) -> None:
    """Copy each field that both have, of the `chosen` sensors. Either may be plain records."""
    for name in set(table.dtype.names).intersection(source.dtype.names):
        table[name][..., chosen] = source[name][..., chosen]


def as_records(table: Columns, record: np.dtype[Any]) -> Records:
    records = np.zeros(table[table.dtype.names[0]].shape, record)
    fill(records, table)
    return records


class ColumnsType(types.Type):
    """`fields` has each one's name, type and offset in a record. With a `leading` axis it is an
    array of such tables. With an `index`, it is the record of one sensor or of a block."""

    def __init__(self, fields: Any, size: int, leading: bool, index: Any = None) -> None:
        self.fields, self.size, self.leading, self.index = fields, size, leading, index
        super().__init__(f"columns{int(leading)}_{zlib.crc32(str(fields).encode()):08x}_{index}")

    @classmethod
    def of(cls, table: np.dtype[Any], leading: bool) -> "ColumnsType":
        """The table's fields must be in order, with no gaps but their padding."""
        fields, size = [], 0
        for name in table.names or ():
            fields.append((name, from_dtype(table[name].base), size))
            size += table[name].base.itemsize
        return cls(tuple(fields), size, leading)


@register_model(ColumnsType)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: ColumnsType) -> None:
        """`width` is the padded count of sensors. The last member is the length, or the index."""
        members = [
            ("data", types.voidptr),
            ("width", types.intp),
            ("last", kind.index or types.intp),
        ]
        super().__init__(manager, kind, members)


def _record(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    (kind, indices), (data, width, _) = signature.args, cgutils.unpack_tuple(builder, given[0], 3)
    index = given[1]
    if kind.leading:
        row, index = cgutils.unpack_tuple(builder, index)
        row, indices = context.cast(builder, row, indices[0], types.intp), indices[1]
        data = builder.gep(data, [builder.mul(row, builder.mul(width, width.type(kind.size)))])
    index = context.cast(builder, index, indices, signature.return_type.index)
    return cgutils.make_anonymous_struct(builder, [data, width, index])


def _field(kind: ColumnsType, name: Any) -> tuple[Any, int]:
    [found] = (field[1:] for field in kind.fields if field[0] == name.literal_value)
    return found  # type: ignore[no-any-return]


def _column(context: Any, builder: Any, signature: Any, given: Any) -> tuple[Any, Any, Any]:
    """The field's first place, its type, and the index."""
    data, width, index = cgutils.unpack_tuple(builder, given[0], 3)
    element, offset = _field(*signature.args[:2])
    first = builder.gep(data, [builder.mul(width, width.type(offset))], inbounds=True)
    return builder.bitcast(first, context.get_data_type(element).as_pointer()), element, index


def _get(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    first, element, index = _column(context, builder, signature, given)
    if signature.args[0].index == BLOCK:
        return blocks.load(builder, first, element, index)
    return context.unpack_value(builder, element, builder.gep(first, [index]))


def _set(context: Any, builder: Any, signature: Any, given: Any) -> None:
    first, element, index = _column(context, builder, signature, given)
    if signature.args[0].index == BLOCK:
        blocks.store(builder, first, element, index, given[2])
    else:
        context.pack_value(builder, element, given[2], builder.gep(first, [index]))


def _value_type(kind: Any, name: Any) -> Any:
    """None unless this is a record and a field's name."""
    if not (isinstance(kind, ColumnsType) and kind.index and isinstance(name, types.StringLiteral)):
        return None
    element = _field(kind, name)[0]
    return blocks.lanes_of(element) if kind.index == BLOCK else element


@extend(operator.getitem)
def _typed_getitem(kind: Any, index: Any) -> Any:
    if isinstance(kind, ColumnsType) and not kind.index:
        last = BLOCK if (index[1] if kind.leading else index) == BLOCK else types.intp
        return ColumnsType(kind.fields, kind.size, False, last)(kind, index), _record
    return (value(kind, index), _get) if (value := _value_type(kind, index)) else None


@extend(operator.setitem)
def _typed_setitem(kind: Any, name: Any, _: Any) -> Any:
    return (types.none(kind, name, value), _set) if (value := _value_type(kind, name)) else None


@extend(len)
def _typed_len(kind: Any) -> Any:
    if not isinstance(kind, ColumnsType):
        return None
    return types.intp(kind), lambda _, builder, __, given: builder.extract_value(given[0], 2)
