"""A `par_loop` kernel is named after a hash of its source, which may be any string of digits."""

import hashlib
import itertools

import firedrake as fd
import numpy as np

from firedrake_mpsdg._firedrake import compiled_par_loop


def test_a_hash_that_looks_like_a_number_with_a_leading_zero():
    def looks_so(source):
        digits = hashlib.sha1(source.encode()).hexdigest()[:12]
        return digits.isdigit() and digits.startswith("0")

    kernel = "static void copy(const int32_t *at, void *out) { *(int32_t *)out = *at; }"
    source = next(filter(looks_so, (f"{kernel} /* {k} */" for k in itertools.count())))
    numbers, out = np.array([[7], [0]], dtype=np.int32)
    run = compiled_par_loop(source, "copy", 1, 1, fd.COMM_WORLD)
    run(0, 1, numbers.ctypes.data, out.ctypes.data)
    assert out[0] == 7
