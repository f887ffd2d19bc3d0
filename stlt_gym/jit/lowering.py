"""Shorter LLVM code for what kernels do most: indexing, counting loops, and arithmetic.

numba copies an array's description to the stack at each use, and leaves it to LLVM to undo that.
Here it stays a value. Each case gives what numba's own would; all others are left to numba.
"""

import operator
from types import SimpleNamespace
from typing import Any

from llvmlite import ir as llvm
from numba.core import cgutils, ir, lowering, types
from numba.np import arrayobj

_SCALARS = (types.Integer, types.Float, types.Boolean)
_OPERATORS: dict[Any, Any] = {}  # numba's implementation of each, by its operands' types


class _Builder(llvm.IRBuilder):
    def extract_value(self, whole: Any, place: Any, name: str = "") -> Any:
        """A part that was put into a structure is at hand, and needs no instruction."""
        built = whole
        while isinstance(built, llvm.InsertValue) and len(built.indices) == 1:
            if built.indices[0] == place:
                return built.value
            built = built.aggregate if isinstance(place, int) else None
        return super().extract_value(whole, place, name)


class KernelLowering(lowering.Lower):
    def init(self) -> None:
        """What only the first block sets, such as an argument, needs no place on the stack."""
        super().init()
        first, definitions = self.blocks[self.firstblk], self.func_ir._definitions
        names = (statement.target.name for statement in first.find_insts(ir.Assign))
        self._singly_assigned_vars |= {name for name in names if len(definitions[name]) == 1}

    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        self.builder: Any = _Builder(self.builder.block)

    def lower_block(self, block: Any) -> None:
        """With no line numbers to record, and no references to count."""
        for statement in block.body:
            self.loc = statement.loc
            if isinstance(statement, ir.Assign):
                name = statement.target.name
                self._assign(name, self.lower_assign(self.typeof(name), statement))
            else:
                self.lower_inst(statement)

    def _assign(self, name: str, value: Any) -> None:
        if name in self._singly_assigned_vars:
            self._blk_local_varmap[name] = value
        else:
            self.builder.store(value, self.getvar(name))

    def incref(self, kind: Any, value: Any) -> None:
        pass

    def decref(self, kind: Any, value: Any) -> None:
        pass

    def _cast_var(self, variable: Any, kind: Any) -> Any:
        """A record's array passes for any other: they differ only in what numba knows of them."""
        own = self.typeof(variable.name) if isinstance(variable, ir.Var) else None
        if isinstance(own, types.NestedArray) and isinstance(kind, types.Array):
            return self.loadvar(variable.name)
        return super()._cast_var(variable, kind)

    def lower_expr(self, result: Any, expression: Any) -> Any:
        is_array = expression.op == "getattr" and isinstance(result, types.NestedArray)
        if is_array and isinstance(self.typeof(expression.value.name), types.Record):
            return self._array_field(result, expression)
        if expression.op == "getiter" and self._is_counting(expression.value):
            return self._start_counting(result, self.loadvar(expression.value.name))
        return super().lower_expr(result, expression)

    def lower_binop(self, result: Any, expression: Any, function: Any) -> Any:
        signature = self.fndesc.calltypes[expression]
        is_scalar = all(isinstance(operand, _SCALARS) for operand in signature.args)
        if function is operator.pow or not is_scalar:  # numba multiplies a constant power out
            return super().lower_binop(result, expression, function)
        key = function, signature.args
        if key not in _OPERATORS:
            typing = self.context.typing_context
            kind = typing.resolve_value_type(function)
            resolved = kind.get_call_type(typing, signature.args, {})
            _OPERATORS[key] = self.context.get_function(kind, resolved)
        operands = map(self._cast_var, (expression.lhs, expression.rhs), signature.args)
        value = _OPERATORS[key](self.builder, tuple(operands))
        return self.context.cast(self.builder, value, signature.return_type, result)

    def lower_getitem(
        self, result: Any, expression: Any, array: Any, index: Any, signature: Any
    ) -> Any:
        kind, found = signature.args[0], signature.return_type
        if not self._is_plain(array, signature):
            return super().lower_getitem(result, expression, array, index, signature)
        data, shape, strides = self._locate(array, index, signature)
        if shape:
            value = self._view(found, self.loadvar(array.name), data, shape, strides)
        else:
            value = arrayobj.load_item(self.context, self.builder, kind, data)
        return self.context.cast(self.builder, value, found, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> None:
        kind, position, given = signature.args
        if self._is_plain(array, signature) and len(_parts(position)) == kind.ndim:
            data = self._locate(array, index, signature)[0]
            item = self.context.cast(self.builder, self._cast_var(value, given), given, kind.dtype)
            arrayobj.store_item(self.context, self.builder, kind, item, data)
        else:
            super().lower_setitem(array, index, value, signature)

    def _is_plain(self, array: Any, signature: Any) -> bool:
        """Whether an array is indexed by whole numbers alone."""
        kind, position = signature.args[:2]
        is_array = isinstance(kind, types.Array) and kind == self.typeof(array.name)
        return is_array and all(isinstance(part, types.Integer) for part in _parts(position))

    def _locate(self, array: Any, index: Any, signature: Any) -> Any:
        """The address of an element or a row, and the row's shape and strides."""
        (kind, position), builder = signature.args[:2], self.builder
        whole, model = self.loadvar(array.name), self.context.data_model_manager[kind]
        parts = {name: model.get(builder, whole, name) for name in ("data", "shape", "strides")}
        indices = self._cast_var(index, position)
        is_tuple = isinstance(position, types.BaseTuple)
        return arrayobj.basic_indexing(
            self.context,
            builder,
            kind,
            SimpleNamespace(**parts),
            _parts(position),
            cgutils.unpack_tuple(builder, indices) if is_tuple else [indices],
            boundscheck=self.context.enable_boundscheck,
        )

    def _view(self, kind: Any, whole: Any, data: Any, shape: list[Any], strides: list[Any]) -> Any:
        builder, count = self.builder, shape[0]
        for length in shape[1:]:
            count = builder.mul(count, length, flags=["nsw"])
        model = self.context.data_model_manager[kind]
        return self._structure(
            kind,
            parent=model.get(builder, whole, "parent"),
            nitems=count,
            itemsize=model.get(builder, whole, "itemsize"),
            data=data,
            shape=cgutils.pack_array(builder, shape),
            strides=cgutils.pack_array(builder, strides),
        )

    def _array_field(self, kind: Any, expression: Any) -> Any:
        record, name = self.typeof(expression.value.name), expression.attr
        self.context.sentry_record_alignment(record, name)
        element, row = self.context.get_data_type(kind.dtype), self.loadvar(expression.value.name)
        size = cgutils.intp_t
        return self._structure(
            kind,
            nitems=size(kind.nitems),
            itemsize=size(kind.size),
            data=cgutils.get_record_member(self.builder, row, record.offset(name), element),
            shape=llvm.Constant.literal_array([size(length) for length in kind.shape]),
            strides=llvm.Constant.literal_array([size(stride) for stride in kind.strides]),
        )

    def _is_counting(self, variable: Any) -> bool:
        """Whether this is a `range` with no step."""
        made = self.func_ir._definitions[variable.name]
        return (
            self.typeof(variable.name) == types.range_state64_type
            and len(made) == 1
            and getattr(made[0], "op", "") == "call"
            and getattr(self.typeof(made[0].func.name), "typing_key", None) is range
            and len(made[0].args) in (1, 2)
            and not made[0].vararg
        )

    def _start_counting(self, kind: Any, span: Any) -> Any:
        builder = self.builder
        start, stop, step = (builder.extract_value(span, field) for field in range(3))
        current, left = (cgutils.alloca_once(builder, start.type) for _ in range(2))
        builder.store(start, current)
        builder.store(builder.sub(stop, start), left)  # the loop goes on while it is positive
        return self._structure(kind, iter=current, stop=stop, step=step, count=left)

    def _structure(self, kind: Any, **fields: Any) -> Any:
        """A value of one of numba's structures. Fields that are not given are zero."""
        model = self.context.data_model_manager[kind]
        layout = model.get_value_type()
        parts = {model.get_field_position(name): part for name, part in fields.items()}
        fixed = {place: part for place, part in parts.items() if isinstance(part, llvm.Constant)}
        value = layout([fixed.get(place, own(None)) for place, own in enumerate(layout.elements)])
        for place in sorted(parts.keys() - fixed.keys()):
            value = self.builder.insert_value(value, parts[place], place)
        return value


def _parts(index: Any) -> tuple[Any, ...]:
    return tuple(index) if isinstance(index, types.BaseTuple) else (index,)
