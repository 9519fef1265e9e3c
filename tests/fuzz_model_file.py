"""Fuzzes the model-file reader: `python tests/fuzz_model_file.py ROUNDS [SEED]`. The tests run a few rounds.

Flipped bytes would only ever meet the checksum. So each round changes the structure or the numbers of a fixture and
then mends the checksum. The file must be refused with a ValueError, or give finite predictions.
"""

import json
import random
import struct
import sys
import tempfile
import zlib
from pathlib import Path

import numpy as np
from emulant import load

FIXTURES = sorted((Path(__file__).parent / "fixtures").glob("*/*.emu"))
NUMBERS = [0.0, -0.0, -1.0, 0.5, 5e-324, 1e-300, 1e-30, 1e30, 1e149, 1e300, 1.7e308, np.inf, -np.inf, np.nan]
VALUES = [None, True, False, 0, 1, 2, -1, 999, 10**9, 2**63 - 1, "", "auto", "features", "wimse", "[{}]", [], {}, [[]]]


def unpack(data):
    (length,) = struct.unpack_from("<Q", data)
    header, body = json.loads(data[8 : 8 + length]), data[8 + length :]
    contents = json.loads(header.pop("__metadata__")["emulant"])
    del header["checksum"]
    tensors = {
        name: np.frombuffer(body[slice(*at["data_offsets"])]).reshape(at["shape"]) for name, at in header.items()
    }
    return contents, tensors


def pack(contents, tensors):
    header, body = {"__metadata__": {"emulant": json.dumps(contents)}}, b""
    for name, tensor in tensors.items():
        header[name] = {"dtype": "F64", "shape": tensor.shape, "data_offsets": [len(body), len(body) + tensor.nbytes]}
        body += tensor.tobytes()
    header["checksum"] = {"dtype": "U8", "shape": [4], "data_offsets": [len(body), len(body) + 4]}
    text = json.dumps(header, separators=(",", ":")).encode()
    return sealed(struct.pack("<Q", len(text)) + text + body)


def sealed(data):
    return data + struct.pack("<I", zlib.crc32(data))


def places(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else []:
        yield node, key
        yield from places(node[key])


def mutated(data, rng):
    if rng.random() < 0.1:
        at = rng.randrange(len(data) - 4)
        return sealed(data[:at] + bytes([rng.randrange(256)]) + data[at + 1 : -4])
    contents, tensors = unpack(data)
    for _ in range(rng.choice([1, 1, 2, 3])):
        name, kind = rng.choice(list(tensors)), rng.random()
        tensor = tensors[name] = np.array(tensors[name])
        if kind < 0.35 and tensor.size:
            tensor.flat[rng.randrange(tensor.size)] = rng.choice(NUMBERS)
        elif kind < 0.55:
            tensor[...] = rng.choice(NUMBERS)
        elif kind < 0.7:
            tensors[name] = np.resize(tensor, [rng.choice([0, 1, 2, 3, 30]) for _ in range(rng.randrange(3))])
        elif spots := list(places(contents)):
            node, key = rng.choice(spots)
            if kind < 0.78:
                del node[key]
            else:
                node[key] = json.loads(json.dumps(rng.choice(VALUES)))
    return pack(contents, tensors)


def use(path):
    model = load(path)
    queries = np.linspace(0, 1, 3 * model.n_features_in_).reshape(3, -1)
    if model.categories_:
        queries[:, -1] = [0, 1, 2]
    prediction = model.predict_distribution(queries)
    assert np.isfinite([prediction.mean, prediction.variance, model.predict_gradient(queries)[..., 0]]).all()
    assert (prediction.variance >= 0).all()
    assert model.summary()
    assert model.select(0).sites_.x.size
    assert model.inputs_
    assert np.isfinite(model.sample_y(queries)).all()


def fuzz(rounds, seed):
    """Returns the number of files that were refused. A failure names the round that reproduces it."""
    refused = 0
    with tempfile.TemporaryDirectory() as folder:
        for number in range(seed, seed + rounds):
            rng, path = random.Random(number), Path(folder, "model.emu")
            path.write_bytes(mutated(rng.choice(FIXTURES).read_bytes(), rng))
            try:
                use(path)
            except ValueError:
                refused += 1
            except NotImplementedError:
                pass  # A local model has no joint draws.
            except BaseException as error:
                raise AssertionError(f"round {number} failed") from error
    return refused


if __name__ == "__main__":
    print(f"{fuzz(int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0)} refused, and no failure")
