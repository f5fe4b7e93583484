"""What keeps inference small: tiles, and blocks that store nothing on the way."""

import torch
from hypothesis import given
from hypothesis import strategies as st
from support import assert_all_close, randomize, train_step

from pdegcnn import build_model, nn
from pdegcnn.models import tiles
from pdegcnn.nn.chain import chain
from pdegcnn.nn.residual import Residual


@given(st.integers(1, 3000), st.integers(1, 3000), st.integers(0, 300), st.sampled_from([1, 2, 8]))
def test_tiles_cover_the_image_once_and_keep_their_margins(height, width, margin, step):
    cuts = tiles.plan_cuts((height, width), margin, 512, step)
    for cut in cuts:
        spans = list(cut.spans())
        assert [point for *_, write in spans for point in range(write.start, write.stop)] == list(range(cut.extent))
        for read, keep, write in spans:
            assert (read.start + keep.start, read.start + keep.stop) == (write.start, write.stop)
            assert 0 <= read.start <= max(write.start - margin, 0)
            assert min(write.stop + margin, cut.extent) <= read.stop <= cut.extent
            assert read.start % step == write.start % step == (cut.extent - read.stop) % step == 0
    assert cuts[0].size * cuts[1].size <= 512**2 or margin > 128


def test_an_image_a_little_too_large_is_only_halved():
    assert [(cut.pieces, cut.size) for cut in tiles.plan_cuts((584, 565), 40, 512)] == [(2, 332), (1, 565)]


def test_a_block_stores_nothing_but_its_result_in_inference():
    network, images = randomize(build_model("drive/tuned", "model.depth=5")).eval(), torch.rand(2, 3, 12, 15)
    with torch.no_grad(), torch.profiler.profile(record_shapes=True) as profile:
        network(images)
    on_features = [event.name for event in profile.events() if [2, 16, 8, 12, 15] in event.input_shapes]
    assert [name for name in on_features if name.startswith("pdegcnn")] == ["pdegcnn::block"] * 3 + ["pdegcnn::project"]
    assert not [name for name in on_features if "add" in name or "relu" in name]


def test_a_fused_skip_and_relu_change_no_gradient():
    network, images = build_model("drive/tuned", "model.depth=4").double(), torch.rand(2, 3, 9, 9).double()
    found = train_step(network, images)
    for module in network.modules():
        module.register_forward_hook(lambda *_: None)
    assert_all_close(found, train_step(network, images), 1e-10)


def test_what_a_caller_a_skip_or_a_hook_holds_is_not_overwritten():
    def block():
        return torch.nn.Sequential(nn.Splitting(nn.Dilation(2)), nn.MixNorm(2, 2))

    hooked, kept = torch.nn.ReLU(), []
    hooked.register_forward_hook(lambda *call: kept.append((call[2], call[2].clone())))
    modules = torch.nn.Sequential(torch.nn.Dropout3d(), block(), Residual(block()), block(), hooked, block()).eval()
    u = 9 * torch.randn(1, 2, 4, 5, 6)
    kept.append((u, u.clone()))
    with torch.no_grad():
        found = chain(u, modules)
        torch.testing.assert_close(found, modules(u))  # tables that are computed together differ in the last bit
    assert all(torch.equal(*pair) for pair in kept)
