"""A program written against the library page of the first release. It must keep working as it is."""

import sys

import torch

import pdegcnn
from pdegcnn import nn, ops


@pdegcnn.register_layer("closing", space="m2")
class Closing(torch.nn.Sequential):
    def __init__(self, in_channels, out_channels, alpha=0.65, time=1.0):
        terms = nn.Dilation(in_channels, alpha=alpha), nn.Erosion(in_channels, alpha=alpha)
        super().__init__(nn.Splitting(*terms, time=time, iterations=1), nn.MixNorm(in_channels, out_channels))


pdegcnn.testing.check_layer("closing", equivariant=True, time=2.0)

u, metric = torch.rand(2, 4, 8, 12, 12), torch.ones(4, 3, requires_grad=True)
assert ops.backend(device="cpu") in ("cpu", "reference")
assert torch.equal(ops.convection(u=u, velocity=torch.zeros(4, 3), t=1.0), u)
assert (ops.dilation(u=u, metric=metric, kernel_size=(3, 5, 5), alpha=0.65, t=1.0) >= u).all()
assert (ops.erosion(u=u, metric=metric, kernel_size=5, alpha=0.65, t=1.0) <= u).all()
assert ops.diffusion(u=u, metric=metric, kernel_size=5, alpha=1.0, t=1.0).std() < u.std()

model = torch.nn.Sequential(
    nn.Lift(in_channels=1, out_channels=4, kernel_size=5, orientations=8, padding="same"),
    nn.BatchNorm(channels=4),
    nn.GroupConv(in_channels=4, out_channels=4, kernel_size=3, padding="same"),
    nn.Splitting(
        nn.Convection(channels=4, space="m2"),
        nn.Diffusion(4, "m2", kernel_size=3, alpha=0.8),
        nn.Erosion(4, full_metric=True, train_alpha=True),
    ),
    nn.MixNorm(in_channels=4, out_channels=2),
    nn.Projection(mode="mean"),
)
assert pdegcnn.equivariance_error(model=model, images=torch.rand(1, 1, 12, 16), angle=90) < 1e-4
assert nn.CakeLift(kernel_size=7, orientations=4, padding="valid")(torch.rand(1, 2, 9, 9)).shape == (1, 2, 4, 3, 3)
with torch.no_grad():
    assert nn.MixNorm(4, 4).eval()(u.clone(), inplace=True).shape == u.shape

images = torch.rand(1, 3, 24, 32)
assert pdegcnn.build_model("drive/cde6", "model.depth=4", "model.layer=closing")(images).shape == (1, 1, 24, 32)
assert pdegcnn.build_model(config="rotnist/cde4")(torch.rand(2, 1, 28, 28)).shape == (2, 10)
for source in ("drive/cde6", "drive/cde12", sys.argv[1]):
    trained = pdegcnn.load_model(source=source, plugins=())
    assert not trained.training
    assert trained(images).shape == (1, 1, 24, 32)

try:
    pdegcnn.build_model("drive/cde6", "model.depht=4")
except ValueError as error:
    print(type(error) is pdegcnn.InputError)
