# mypy: ignore-errors
"""`pdegcnn::evolve` in standard ONNX operators. onnxscript compiles the decorated functions; Python never runs them.

Features are [C, O, B, H, W] here. The loops run over channels, then orientations, then taps, so that a step touches one
plane, which stays in cache, and memory does not grow with the stencil.
"""

import numpy as np
from onnx import TensorProto
from onnxscript import BOOL, FLOAT, INT64, graph, ir, script
from onnxscript import opset18 as op

OPSET = 18
_LOWEST = -np.inf

Features = FLOAT[None, None, None, None, None]


def evolve(u, turns, offsets, weights, dilation, erosion, record: bool, sources=None):
    u = op.Transpose(u, perm=[1, 2, 0, 3, 4])
    if weights is not None:
        orientations = weights.shape[1]
        pairs = _integers(np.arange(orientations)[:, None] + np.arange(2))
        turns = op.Unsqueeze(op.Cast(turns, to=TensorProto.INT64), _integers([1, 2]))
        planes = op.Mod(op.Add(turns, pairs), _integers(orientations))
        u = _shift(u, planes, op.Cast(offsets, to=TensorProto.INT64), weights)
    if dilation is not None:
        u = _dilate(u, dilation)
    if erosion is not None:
        u = op.Neg(_dilate(op.Neg(u), erosion))
    unused = _integers([])  # the winners, which only a gradient needs
    return op.Transpose(u, perm=[2, 0, 1, 3, 4]), unused, unused


def _integers(values):
    return op.Constant(value=ir.tensor(np.asarray(values, np.int64)))


def _dilate(u, costs):
    channels, orientations, depth, rows, columns = costs.shape
    o, a, row, column = np.indices((orientations, depth, rows, columns)).reshape(4, orientations, -1)
    starts = np.stack(((o + a - depth // 2) % orientations, row, column), -1)
    halo = _integers([0, 0, rows // 2, columns // 2] * 2)
    costs = op.Reshape(costs, _integers([channels, orientations, -1]))
    return _search(u, costs, _integers(starts), halo, _integers(depth * rows * columns // 2))


@script()
def _shift(u, sources, offsets, weights) -> Features:
    size = op.Shape(u, start=3)
    # An offset past the image reads only zeros, however far it goes.
    offsets_in_reach = op.Min(op.Max(offsets, -1 - size), size)

    @graph()
    def each_channel(channel, channel_sources, channel_offsets, channel_weights):
        @graph()
        def each_plane(pair, offset, corners):
            planes = op.Transpose(op.Gather(channel, pair), perm=[1, 0, 2, 3])
            margins = op.Concat(op.Max(-offset, 0), op.Max(offset + 1, 0), axis=0)
            start = op.Max(offset, 0)
            moved = op.Slice(op.Pad(planes, margins, None, [2, 3]), start, start + size + 1, [2, 3])
            return op.Squeeze(op.Conv(moved, op.Unsqueeze(corners, [0])), [1])

        return op.Scan(channel_sources, channel_offsets, channel_weights, body=each_plane, num_scan_inputs=3)

    return op.Scan(u, sources, offsets_in_reach, weights, body=each_channel, num_scan_inputs=4)


@script()
def _search(u, costs, starts, halo, centre) -> Features:
    """The maximum of u − cost over the taps. `starts` [O, taps, 3] is where each of them reads the padded channel.

    A tap is left out if the channel's largest value, less its cost, does not beat the least that the centre gives.
    Rounding is monotone, so that changes no bit.
    """
    outside = op.Constant(value_float=_LOWEST)
    window = op.Concat(op.Constant(value_ints=[1]), op.Shape(u, start=3), axis=0)

    @graph()
    def each_channel(channel, channel_costs):
        padded = op.Pad(channel, halo, outside)
        ceiling = op.ReduceMax(channel, keepdims=0)

        @graph()
        def each_plane(plane, plane_costs, plane_starts):
            first = plane - op.Gather(plane_costs, centre)
            hopeless = ceiling - plane_costs <= op.ReduceMin(first, keepdims=0)
            taps = op.Squeeze(op.NonZero(op.Not(hopeless)), [0])

            @graph()
            def each_tap(number: INT64, going: BOOL, best):
                tap = op.Gather(taps, number)
                start = op.Gather(plane_starts, tap)
                values = op.Slice(padded, start, start + window, [0, 2, 3])
                return op.Identity(going), op.Max(best, values - op.Gather(plane_costs, tap))

            # A Scan must know the rank of what it stacks, which a Loop forgets.
            return op.Reshape(op.Loop(op.Size(taps), True, op.Unsqueeze(first, [0]), body=each_tap), op.Shape(plane))

        return op.Scan(channel, channel_costs, starts, body=each_plane, num_scan_inputs=3)

    return op.Scan(u, costs, body=each_channel, num_scan_inputs=2)
