"""A script that turns variables of a .mat file into .npy arrays, from stdin to stdout.

SciPy's reader can crash the interpreter on a damaged file, so it gets a process of its own.
"""

import io
import sys

import numpy as np
from scipy import sparse
from scipy.io import loadmat


def main(names: list[str]) -> None:
    variables = loadmat(io.BytesIO(sys.stdin.buffer.read()), variable_names=names)
    arrays = io.BytesIO()
    for name in names:
        matrix = variables[name]
        if sparse.issparse(matrix):
            matrix = matrix.tocsc()
            matrix.check_format(full_check=True)
            matrix = matrix.toarray()
        np.save(arrays, matrix, allow_pickle=False)
    sys.stdout.buffer.write(arrays.getbuffer())


if __name__ == "__main__":
    main(sys.argv[1:])
