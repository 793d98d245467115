"""CasADi's expressions as LLVM's intermediate code."""

from collections.abc import Sequence

import casadi as ca

from edlmpc_ros.native.from_python import double

_CALLS = {
    getattr(ca, f"OP_{name.upper()}"): name
    for name in (
        *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh"),
        *("atanh", "exp", "log", "erf", "atan2", "pow"),
    )
} | {
    ca.OP_CONSTPOW: "pow",
    ca.OP_FMIN: "llvm.minnum.f64",
    ca.OP_FMAX: "llvm.maxnum.f64",
    **{getattr(ca, f"OP_{n.upper()}"): f"llvm.{n}.f64" for n in ("sqrt", "fabs", "floor", "ceil")},
}
_TRUTH = "{v}t = {test}\n{v} = uitofp i1 {v}t to double"
_BOTH = "{v}a = fcmp une double {0}, 0.0\n{v}b = fcmp une double {1}, 0.0\n"
# The instructions that make `v` from the arguments 0 and 1.
_FORMS = {
    **{op: f"{{v}} = {name} double {{0}}, {{1}}" for op, name in (
        (ca.OP_ADD, "fadd"), (ca.OP_SUB, "fsub"), (ca.OP_MUL, "fmul"), (ca.OP_DIV, "fdiv"),
    )},
    **{op: _TRUTH.replace("{test}", f"fcmp {name} double {{0}}, {{1}}") for op, name in (
        (ca.OP_LT, "olt"), (ca.OP_LE, "ole"), (ca.OP_EQ, "oeq"), (ca.OP_NE, "une"),
    )},
    ca.OP_NOT: _TRUTH.replace("{test}", "fcmp oeq double {0}, 0.0"),
    ca.OP_AND: _BOTH + _TRUTH.replace("{test}", "and i1 {v}a, {v}b"),
    ca.OP_OR: _BOTH + _TRUTH.replace("{test}", "or i1 {v}a, {v}b"),
    ca.OP_NEG: "{v} = fneg double {0}",
    ca.OP_SQ: "{v} = fmul double {0}, {0}",
    ca.OP_TWICE: "{v} = fadd double {0}, {0}",
    ca.OP_INV: "{v} = fdiv double 1.0, {0}",
    ca.OP_IF_ELSE_ZERO: "{v}t = fcmp une double {0}, 0.0\n"
    "{v} = select i1 {v}t, double {1}, double 0.0",
    ca.OP_SIGN: "{v}a = fcmp ogt double {0}, 0.0\n{v}b = fcmp olt double {0}, 0.0\n"
    "{v}t = select i1 {v}a, double 1.0, double {0}\n{v} = select i1 {v}b, double -1.0, double {v}t",
}  # fmt: skip


def translate(functions: Sequence[ca.Function]) -> "str | None":
    """Return a module with `void f0(double *in0, ..., double *out0, ...)`, `f1` and so on.

    An array holds its argument's nonzeros. Outputs are written last, so one may be an input too.
    The result is None if a function uses an operation that is not known here.
    """
    lines, declared = [], {}
    for number, function in enumerate(functions):
        inputs, work, stores = function.n_in(), dict[int, str](), []
        arrays = ", ".join(f"ptr %a{i}" for i in range(inputs + function.n_out()))
        lines.append(f"define void @f{number}({arrays}) nounwind {{")
        for k in range(function.n_instructions()):
            op, given, v = function.instruction_id(k), function.instruction_input(k), f"%v{k}"
            made = function.instruction_output(k)
            if op == ca.OP_OUTPUT:
                stores.append(
                    f"{v} = getelementptr double, ptr %a{inputs + made[0]}, i64 {made[1]}"
                )
                stores.append(f"store double {work[given[0]]}, ptr {v}")
                continue
            if op == ca.OP_CONST:
                v = double(function.instruction_constant(k))
            elif op == ca.OP_INPUT:
                lines.append(f"{v}p = getelementptr double, ptr %a{given[0]}, i64 {given[1]}")
                lines.append(f"{v} = load double, ptr {v}p")
            elif op in _FORMS:
                lines.append(_FORMS[op].format(*(work[i] for i in given), v=v))
            elif op in _CALLS:
                declared[_CALLS[op]] = ", ".join(["double"] * len(given))
                arguments = ", ".join(f"double {work[i]}" for i in given)
                lines.append(f"{v} = call double @{_CALLS[op]}({arguments})")
            else:
                return None
            work[made[0]] = v
        lines += [*stores, "ret void\n}"]
    lines += [
        f"declare double @{name}({types}) nounwind memory(none)" for name, types in declared.items()
    ]
    return "\n".join(lines)
