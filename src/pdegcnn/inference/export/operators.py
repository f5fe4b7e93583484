# mypy: ignore-errors
"""`pdegcnn::evolve` in standard ONNX operators. onnxscript compiles the decorated functions; Python never runs them.

Features are [C, O, B, H, W] here, or [C, O, B, D, H, W] for volumes. The loops run over channels, then orientations,
then taps. A step thus touches one plane, which stays in cache, and memory does not grow with the stencil.
"""

import numpy as np
from onnx import TensorProto
from onnxscript import BOOL, FLOAT, INT64, graph, ir, script
from onnxscript import opset18 as op

OPSET = 18
_LOWEST = -np.inf


def evolve(u, steps, offsets, weights, dilation, erosion, record: bool, sources=None):
    """Translate the operator. Its arguments are the tables of `ops.dispatch.Evolution`; a volume has `sources`."""
    spatial_axes = list(range(3, len(u.shape)))
    if weights is None:
        u = op.Transpose(u, perm=[1, 2, 0, *spatial_axes])
    else:
        u = op.Transpose(u, perm=[1, 0, 2, *spatial_axes])
        convect = _convect_images if sources is None else _convect_volumes
        u = convect(u, op.Cast(steps, to=TensorProto.INT64), op.Cast(offsets, to=TensorProto.INT64), weights)
    if dilation is not None:
        u = _dilate(u, dilation, sources)
    if erosion is not None:
        u = op.Neg(_dilate(op.Neg(u), erosion, sources))
    unused = _integers([])  # the winning taps, which only a gradient needs
    return op.Transpose(u, perm=[2, 0, 1, *spatial_axes]), unused, unused


def _integers(values):
    return op.Constant(value=ir.tensor(np.asarray(values, np.int64)))


def _convect_images(u, steps, offsets, weights):
    """Interpolate between two neighbouring orientations, which are the input channels of a 2×2 convolution."""
    orientations = weights.shape[1]
    pairs = _integers(np.arange(orientations)[:, None] + np.arange(2))
    planes = op.Mod(op.Add(op.Unsqueeze(steps, _integers([1, 2])), pairs), _integers(orientations))
    return _shift(u, planes, offsets, weights, _integers([2, 3]))


def _convect_volumes(u, steps, offsets, weights):
    """Interpolate within each orientation, by a 2×2×2 convolution. The steps are the offsets in depth."""
    channels, orientations = weights.shape[:2]
    planes = _integers(np.tile(np.arange(orientations)[:, None], (channels, 1, 1)))
    offsets = op.Concat(op.Unsqueeze(steps, _integers([2])), offsets, axis=2)
    return _shift(u, planes, offsets, op.Unsqueeze(weights, _integers([2])), _integers([2, 3, 4]))


def _dilate(u, costs, sources):
    channels, orientations, layers, *size = costs.shape
    o, layer, *position = np.indices((orientations, layers, *size)).reshape(2 + len(size), orientations, -1)
    if sources is None:
        planes = _integers((o + layer - layers // 2) % orientations)
    else:
        planes = op.GatherElements(op.Cast(sources, to=TensorProto.INT64), _integers(layer), axis=1)
    starts = op.Concat(op.Unsqueeze(planes, _integers([2])), _integers(np.stack(position, -1)), axis=2)
    halo = _integers([0, 0, *(extent // 2 for extent in size)] * 2)
    centre = _integers(layers // 2 * np.prod(size) + np.prod(size) // 2)
    costs = op.Reshape(costs, _integers([channels, orientations, -1]))
    return _search(u, costs, starts, _integers([0, *range(2, 2 + len(size))]), halo, centre)


@script()
def _shift(u, sources, offsets, weights, spatial_axes) -> FLOAT[...]:
    """Shift each plane of u, which alone is [C, B, O, ...], by whole `offsets` and then by a convolution."""
    size = op.Shape(u, start=3)
    # An offset past the image reads only zeros, however far it goes.
    offsets_in_reach = op.Min(op.Max(offsets, -1 - size), size)

    @graph()
    def each_channel(channel, channel_sources, channel_offsets, channel_weights):
        @graph()
        def each_plane(read, offset, corners):
            planes = op.Gather(channel, read, axis=1)
            margins = op.Concat(op.Max(-offset, 0), op.Max(offset + 1, 0), axis=0)
            start = op.Max(offset, 0)
            moved = op.Slice(op.Pad(planes, margins, None, spatial_axes), start, start + size + 1, spatial_axes)
            return op.Squeeze(op.Conv(moved, op.Unsqueeze(corners, [0])), [1])

        return op.Scan(channel_sources, channel_offsets, channel_weights, body=each_plane, num_scan_inputs=3)

    return op.Scan(u, sources, offsets_in_reach, weights, body=each_channel, num_scan_inputs=4)


@script()
def _search(u, costs, starts, sliced_axes, halo, centre) -> FLOAT[...]:
    """Return the maximum of u − cost over the stencil's taps. `starts` is where each tap reads the padded channel.

    A tap is skipped if the channel's largest value, less the tap's cost, does not exceed the least that the centre
    gives. Rounding is monotone, so that changes no bit.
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
            cannot_win = ceiling - plane_costs <= op.ReduceMin(first, keepdims=0)
            taps = op.Squeeze(op.NonZero(op.Not(cannot_win)), [0])

            @graph()
            def each_tap(number: INT64, going: BOOL, best):
                tap = op.Gather(taps, number)
                start = op.Gather(plane_starts, tap)
                values = op.Slice(padded, start, start + window, sliced_axes)
                return op.Identity(going), op.Max(best, values - op.Gather(plane_costs, tap))

            # A Scan must know the rank of what it stacks, which a Loop forgets.
            best = op.Loop(op.Size(taps), True, op.Unsqueeze(first, [0]), body=each_tap)
            return op.Reshape(best, op.Shape(plane))

        return op.Scan(channel, channel_costs, starts, body=each_plane, num_scan_inputs=3)

    return op.Scan(u, costs, body=each_channel, num_scan_inputs=2)
