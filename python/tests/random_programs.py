"""Random NumPy programs, as source text, which share and overwrite their arrays."""

import copy
import random
import re
import warnings

import numpy as np

# A, B and C are arrays so far, M is a mask of A, and the others are in `_CHOICES`.
_EXPRESSIONS = """
A; A[KEY]; A[KEY]; A[KEY]; A.T; A.reshape(-1, order=ORDER2); A.reshape(-1, 2); A.ravel(ORDER);
A.flatten(ORDER); A.copy(ORDER); np.copy(A); copy.copy(A); copy.deepcopy(A); A[..., None]; np.squeeze(A);
np.flip(A, AXIS); np.roll(A, 1, AXIS); np.swapaxes(A, 0, -1); np.diagonal(A); np.atleast_2d(A);
np.split(A, [1], -1)[1]; np.broadcast_to(A, (2, *np.shape(A))); np.take(A, [1, 0], AXIS); np.tile(A, 2);
np.real(A); +A; -A; abs(A); A.astype(DTYPE); A.astype(DTYPE, copy=False); M.astype(DTYPE); M; M; M; ~M;
A OP B; A OP B; A OP NUMBER; NUMBER OP A; M OP B; M OP NUMBER; A / 4; A ** 2; A COMPARE B; A COMPARE NUMBER;
M LOGIC B; M LOGIC True; M == B; A != 1; np.UFUNC(A, B); np.UFUNC(A, NUMBER); np.UFUNC(A, B, dtype=DTYPE);
np.UFUNC.outer(A, [1, 2]); np.FOLD.reduce(A, AXIS); np.FOLD.reduce(A, initial=NUMBER);
np.add.accumulate(A); np.logical_not(A); np.sign(A); np.heaviside(A, NUMBER); np.tanh(A * 1.0);
np.square(A); np.arctan(A / 2); np.where(M, A, B); np.where(M, NUMBER, A); np.where(M, 2, -1);
np.where(A, B, C); np.clip(A, NUMBER, NUMBER); A.clip(NUMBER); np.clip(A, B, NUMBER); A.REDUCE(AXIS);
M.REDUCE(AXIS); np.REDUCE(A, AXIS, keepdims=True); A.TOTAL(AXIS, dtype=DTYPE); A.REDUCE(AXIS, where=M);
A.REDUCE(AXIS, initial=NUMBER, where=M); A.var(AXIS, ddof=1); np.ptp(A, AXIS); np.cumsum(A, AXIS);
M.cumsum(AXIS, DTYPE); np.diff(A); np.diff(M, 2); np.diff(A, axis=0, prepend=NUMBER); np.trace(A);
np.average(A, 0, [1, 2]); np.average(A, (1, 0), np.arange(6).reshape(3, 2)); np.linalg.norm(A, 1, -1);
A @ B; M @ M.T; np.dot(A, B); np.inner(A, B); np.outer(A, B); np.vdot(A, B); np.tensordot(A, B, 1);
np.einsum("ij->ji", A); np.einsum("ii->i", A); np.einsum("...i,...i", A, B); np.einsum("i...->...", A);
np.einsum(A, [1, 0], B, [0], [1]); np.concatenate([A, B], AXIS); np.stack([A, B], -1); np.hstack([A, NUMBER]);
np.vstack([A, M], dtype=DTYPE, casting="unsafe"); np.append(A, B); np.append(A[:0], B);
np.pad(A, 1, constant_values=NUMBER); np.pad(A, (0, 1), "edge"); np.polyval([1, -2, 3], A);
np.zeros_like(A); np.ones_like(A, DTYPE); np.full_like(A, NUMBER); np.zeros_like(A, shape=3); A * 0.3 + 0.1
"""
_STATEMENTS = """
A OP= B; A OP= B; A OP= NUMBER; A OP= NUMBER; A LOGIC= M; A[KEY] = B; A[KEY] = NUMBER; A[KEY] = NUMBER;
A[KEY] OP= B; A[KEY] OP= NUMBER; A[KEY] = A[KEY]; A[KEY][KEY] = NUMBER; A[M] = NUMBER; A[M[:, 0]] = NUMBER;
A[M[:, 0]] = B; A[:, M[0]] = NUMBER; A[..., M[0]] = B; A[M[:, 1], 0] = NUMBER; A[1, M[0]] = NUMBER;
A[B] = NUMBER; A[None, M[:, 0], 1:] = B; A[...].fill(NUMBER); np.UFUNC(A, B, out=C);
np.UFUNC(A, B, out=C, casting="unsafe"); np.clip(A, NUMBER, NUMBER, out=B); np.REDUCE(A, 0, out=B);
np.cumsum(A, 0, out=A); np.stack([A[1] * 2, A[0] + 1], out=B);
A.T[KEY] = B; np.UFUNC(A, B.copy(), out=A, where=M); np.copyto(A, B.copy(), where=M)
"""
_CHOICES = {
    "KEY": "0; -1; 1:; :2; ::-1; ::2; ...; (); :, 0; :, 1:; 0, 1; ..., ::-1; [1, 0]; [0, 0]; None; 0, ...",
    "ORDER": "'C'; 'F'; 'K'; 'A'",
    "ORDER2": "'C'; 'F'; 'A'",
    "AXIS": "None; 0; -1; 1; (0, 1)",
    "DTYPE": "float; float; np.float32; int; int; np.int8; np.uint8; bool",
    "NUMBER": "0; 1; 2; -1; 100; 0.37; -0.61; 1.5; True; np.int8(3); np.float32(0.25)",
    "OP": "+; -; *",
    "COMPARE": ">; >=; <; <=",
    "LOGIC": "&; |; ^",
    "UFUNC": "add; subtract; multiply; maximum; minimum; logical_and; logical_or; greater_equal",
    "FOLD": "add; multiply; maximum; minimum; logical_and; logical_or",
    "TOTAL": "sum; prod; mean; var",
    "REDUCE": "sum; prod; mean; max; min; var; any; all",
}
_LARGEST, _MOST_VALUES = 1e4, 48


def _options(text):
    return [option.strip() for option in text.split(";")]


def run(lines, x):
    """Every array that the program names."""
    names = {"x": x}
    exec("\n".join(lines), {"np": np, "copy": copy}, names)
    return list(names.values())


def _is_sound(lines, records):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            arrays = [own for record in records for own in run(lines, record.copy())]
        except (ArithmeticError, IndexError, TypeError, ValueError, Warning, AttributeError):
            return False
    return all(0 < own.size <= _MOST_VALUES and abs(own.astype(float)).max() < _LARGEST for own in arrays)


def _line(chooser, names):
    is_statement = chooser.random() < 0.4
    template = chooser.choice(_options(_STATEMENTS if is_statement else _EXPRESSIONS))
    arrays = {letter: chooser.choice(names[-4:] + names) for letter in "ABC"}
    arrays["M"] = f"({arrays['A']} > {chooser.uniform(-1, 1):.3f})"

    def filled(match):
        word = match.group()
        return chooser.choice(_options(_CHOICES[word])) if word in _CHOICES else arrays.get(word, word)

    line = re.sub(r"\b[A-Z][A-Z0-9]*\b", filled, template)
    return line if is_statement else f"v{len(names)} = {line}"


def program(seed, records, length, accepts):
    """Lines that NumPy runs on the records with no complaint, and that `accepts` takes."""
    chooser, lines, names = random.Random(seed), [], ["x"]
    while len(lines) < length:
        line = _line(chooser, names)
        if _is_sound([*lines, line], records) and accepts([*lines, line]):
            lines.append(line)
            names += [f"v{len(names)}"] * line.startswith(f"v{len(names)} =")
    return lines
