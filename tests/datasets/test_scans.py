"""NRRD, MetaImage, DICOM, single slices, and what TIFFs say of themselves."""

import locale
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from datasets.earlier import stored_by
from support import cli, save, save_nifti, survey, tubes

from pdegcnn import InputError
from pdegcnn.datasets.files.decode import decode
from pdegcnn.datasets.files.png import save_png
from pdegcnn.datasets.files.volumes import is_ours, save_like, suffix_for
from pdegcnn.datasets.overview import overview, recognise
from pdegcnn.datasets.spec import DataSpec

sitk = pytest.importorskip("SimpleITK")
VOLUME, LABEL = tubes(shape=(6, 12, 10))
TURNED = (0, -1, 0, 1, 0, 0, 0, 0, 1)


@pytest.fixture(autouse=True)
def _same_locale():
    before = locale.setlocale(locale.LC_ALL)
    yield
    locale.setlocale(locale.LC_ALL, before)


def write_itk(path, voxels):
    image = sitk.GetImageFromArray(voxels)
    if voxels.ndim == 3:
        image.SetOrigin((5, -7, 20)), image.SetSpacing((0.5, 0.7, 2)), image.SetDirection(TURNED)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    sitk.WriteImage(image, str(path))
    return Path(path)


def write_series(folder, voxels, ending=".dcm", series="1.2.3", more=lambda z: {}):
    """With names in another order than the slices."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    writer = sitk.ImageFileWriter()
    writer.SetImageIO("GDCMImageIO"), writer.KeepOriginalImageUIDOn()
    for z, plane in enumerate(voxels):
        image = sitk.GetImageFromArray(plane)
        image.SetSpacing((0.5, 0.7))
        tags = {
            "0008|0060": "CT",
            "0020|000e": series,
            "0020|0032": f"5\\-7\\{20 + 2 * z}",
            "0020|0037": r"0\1\0\-1\0\0",
        }
        for tag, value in (tags | more(z)).items():
            image.SetMetaData(tag, value)
        writer.SetFileName(f"{folder}/IM{series[-1]}{5 * z % len(voxels)}{ending}"), writer.Execute(image)
    return Path(folder)


def assert_same_geometry(path, like):
    found, expected = (sitk.ReadImage(str(each)) for each in (path, like))
    for part in ("GetOrigin", "GetSpacing", "GetDirection"):
        assert getattr(found, part)() == pytest.approx(getattr(expected, part)())
    assert np.array_equal(sitk.GetArrayFromImage(found), sitk.GetArrayFromImage(expected))


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr", "a.mha", "a.mhd", "series", "1.2.840"])
def test_each_format_is_the_volume_that_a_nifti_is_and_gets_its_mask_back(name):
    expected = decode(twin := write_itk("twin.nii", VOLUME.astype(np.int16)), 3)
    if name[0] == "a":
        path = write_itk(name, VOLUME.astype(np.int16))
    else:
        path = write_series(name, VOLUME.astype(np.int16), ".dcm" * (name == "series"))
    before = locale.setlocale(locale.LC_CTYPE, "")
    found = decode(path, 3)
    assert locale.setlocale(locale.LC_CTYPE) == before
    assert np.array_equal(found.pixels, expected.pixels)
    assert np.allclose(found.grid.affine, expected.grid.affine, atol=1e-5)
    save_like(found.pixels[..., 0], found.grid, path, mask := Path("mask" + suffix_for(path, found.grid)))
    assert_same_geometry(mask, twin)
    assert (is_ours(mask), is_ours(path)) == (True, False)


@pytest.mark.parametrize("dtype", [np.uint16, np.int32, np.float32])
@pytest.mark.parametrize("channels", [1, 2, 3])
@pytest.mark.parametrize("dimensions", [2, 3])
def test_any_channels_and_type_are_written_as_they_are_read(dimensions, channels, dtype):
    stored = VOLUME[0] if dimensions == 2 else VOLUME
    values = np.stack([stored.astype(dtype) * 200 + n for n in range(channels)], -1)
    tifffile.imwrite("a.tif", stored, imagej=True, metadata={"axes": "ZYX"[-dimensions:], "unit": "mm", "spacing": 3})
    for source in (Path("a.tif"), write_itk("a.nii", stored), write_itk("a.nrrd", stored), write_itk("a.mha", stored)):
        raster = decode(source, dimensions)
        grid, path = raster.grid or raster.plane, source.with_stem("b")
        shaped = values.reshape(*(raster.grid.shape if raster.grid else stored.shape), channels)
        save_like(shaped, grid, source, path)
        found = decode(path, dimensions)
        assert (found.pixels.dtype, is_ours(path)) == (dtype, True)
        assert np.array_equal(found.pixels.reshape(shaped.shape), shaped)
        assert dimensions == 2 or found.grid.spacing == pytest.approx(grid.spacing)
    if dimensions == 2 and dtype == np.uint16:
        save_png(values, Path("b.png"))
        assert np.array_equal(decode(Path("b.png")).pixels, values[..., : 1 if channels == 2 else 3])
        assert is_ours(Path("b.png"))


def test_a_dataset_of_dicom_series_with_labels_in_other_formats():
    for n, ending in enumerate((".nii.gz", ".mhd", ".nrrd")):
        volume, label = tubes(n, VOLUME.shape)
        (
            write_series(f"root/case{n}/dicom", volume.astype(np.int16) - 100),
            write_itk(f"root/case{n}/seg{ending}", label),
        )
    assert (recognise(DataSpec(root="root")).kind, recognise(DataSpec(root="root")).dimensions) == ("masks", 3)
    found = survey("root", dimensions=3, test=0)
    assert (len(found.layout.cases), found.layout.unused, found.reader.windows) == (3, {}, [[-1000, 1000]])
    for image, label, _ in map(found.sample, found.layout.cases):
        assert image[label].mean() > image[~label].mean() + 0.02


def test_each_slice_keeps_its_own_rescaling():
    slopes = [1, 0.25, 0.5, 0.125, 2, 0.25]
    values = VOLUME * np.array(slopes)[:, None, None]
    tags = {"0028|0100": "16", "0028|0101": "16", "0028|0102": "15", "0028|0103": "1", "0028|1052": "0"}
    found = decode(write_series("pet", values, more=lambda z: tags | {"0028|1053": str(slopes[z])}), 3)
    assert np.array_equal(found.pixels, decode(write_itk("twin.nii", values), 3).pixels)


@pytest.mark.parametrize(
    ("tags", "cause"),
    [
        (lambda z: {"0020|0032": f"5\\{z - 7}\\{20 + 2 * z}"}, "is sheared by 26.6°, as a tilted gantry"),
        (lambda z: {"0020|0037": r"1\0\0\0\0\-1"} if z == 4 else {}, "such as a localiser: IM32.dcm"),
        (lambda z: {"0020|0032": r"5\-7\20", "0020|0013": str(z)}, "is a time series"),
    ],
)
def test_a_series_that_is_no_regular_volume_is_refused_with_the_cause(tags, cause):
    write_series("root/a", VOLUME, more=tags)
    with pytest.raises(InputError, match=cause):
        survey("root", kind="cases", dimensions=3, test=0)
    write_series("plain/a", VOLUME)
    earlier = stored_by(survey("plain", kind="cases", dimensions=3, test=0), 3)
    assert len(survey("root", earlier, kind="cases", dimensions=3, test=0).files) == 1


def test_a_cine_is_a_series_in_time_whose_frames_are_not_resampled():
    film = sitk.GetImageFromArray(VOLUME)
    film.SetSpacing((1, 1, 66))
    for tag, value in {"0008|0016": "1.2.840.10008.5.1.4.1.1.12.1", "0008|0060": "XA", "0018|1063": "66"}.items():
        film.SetMetaData(tag, value)
    Path("root").mkdir(), sitk.WriteImage(film, "root/run.dcm")
    with pytest.raises(InputError, match="run.dcm is a time series.* data.time=depth"):
        survey("root", kind="cases", dimensions=3, test=0)
    found = survey("root", kind="cases", dimensions=3, test=0, time="depth")
    assert (found.isotropic_size(case := found.layout.cases[0]), found.spacing(case)) == (VOLUME.shape, None)


def test_slicers_segments_are_classes_by_name_in_any_order_layer_and_extent():
    expected = np.zeros(VOLUME.shape, np.uint8)
    expected[1:5, 2:9, 3:8], expected[2:4, 4:6, 4:7] = 1, 2
    layered = np.stack([expected == 2, expected > 0], -1).astype(np.uint8)
    forms = [
        (expected, [("liver", 0, 1), ("tumour", 0, 2)]),
        (np.uint8([0, 2, 1])[expected], [("Tumour", 0, 1), ("Liver", 0, 2)]),
        (layered, [("tumour", 0, 1), ("liver", 1, 1)]),
        (layered, [("tumour", None, None), ("liver", None, None)]),
    ]
    for n, (voxels, segments) in enumerate(forms):
        reference = sitk.ReadImage(str(write_itk(f"root/c{n}.nrrd", VOLUME + np.uint8(n))))
        drawn = sitk.GetImageFromArray(voxels, isVector=voxels.ndim == 4)
        drawn.CopyInformation(reference)
        drawn = drawn[3:8, 1:9, 1:] if n else drawn
        for number, segment in enumerate(segments):
            for key, value in zip(("Name", "Layer", "LabelValue"), segment, strict=True):
                if value is not None:
                    drawn.SetMetaData(f"Segment{number}_{key}", str(value))
        sitk.WriteImage(drawn, f"root/c{n}.seg.nrrd")
    twin = decode(write_itk("twin.nrrd", expected), 3)
    assert cli("data", "root", "--write", "set.csv").status == 0
    for root in ("root", "set.csv"):
        found = survey(root, dimensions=3, test=0)
        assert found.classes == ["background", "liver", "tumour"]
        assert len(found.layout.cases) == 4
        for case in found.layout.cases:
            assert np.array_equal(found.label(case), twin.pixels.reshape(twin.grid.shape))


def test_bad_scans_are_refused_by_name(monkeypatch):
    write_series("two", VOLUME), write_series("two", VOLUME, series="1.2.4")
    (write_series("gap", VOLUME) / "IM33.dcm").unlink()
    for path in (write_itk("cut.nrrd", VOLUME), write_itk("cut.mha", VOLUME), write_series("cut", VOLUME) / "IM30.dcm"):
        path.write_bytes(path.read_bytes()[:-50])
    causes = {
        "two": "holds 2 DICOM series",
        "gap": "from 2 to 4 mm apart",
        "cut.nrrd": "cut short",
        "cut.mha": "cut short",
    }
    for name, cause in (causes | {"cut": "damaged"}).items():
        with pytest.raises(InputError, match=f"^{name} .*{cause}"):
            decode(Path(name), 3)
    monkeypatch.setitem(sys.modules, "SimpleITK", None)
    with pytest.raises(InputError, match="cut.nrrd .* pip install SimpleITK"):
        decode(Path("cut.nrrd"), 3)


@pytest.mark.parametrize("form", ["nii", "mha", "dcm"])
def test_single_slices_are_images_that_lie_as_their_pictures_do(form):
    if form == "dcm":
        write_series("root/images", VOLUME)
    for z in range(6):
        name = f"IM3{5 * z % 6}"
        if form != "dcm":
            write_itk(f"root/images/{name}.{form}", VOLUME[z : z + 1] if form == "nii" else VOLUME[z])
        save(f"root/masks/{name}.png", LABEL[z] * 255)
    assert recognise(DataSpec(root="root")).dimensions == 2
    found = survey("root", test=0)
    image, label, _ = found.sample(case := found.layout.cases[0])
    assert (np.array_equal(image[..., 0], VOLUME[0]), np.array_equal(label, LABEL[0])) == (True, True)
    assert found.spacing(case) == pytest.approx((1, 1) if form == "mha" else (0.7, 0.5))
    plane = decode(case.image).plane
    save_like(VOLUME[0], plane, case.image, mask := Path("mask" + suffix_for(case.image, plane)))
    if form != "dcm":
        assert_same_geometry(mask, case.image)


@pytest.mark.parametrize("ending", [".nii", ".tif"])
def test_a_key_lays_a_label_without_geometry_over_its_image(ending):
    affine = np.array([[0, 0, -2, 0], [0.5, 0, 0, 0], [0, -0.5, 0, 9], [0, 0, 0, 1]])
    save_nifti("root/images/a.nii", VOLUME.T, affine), save_nifti("root/labels/a.nii", LABEL.T, affine)
    expected = (found := survey("root", dimensions=3, test=0, spacing=0.5)).label(found.layout.cases[0])
    Path("root/labels/a.nii").unlink()
    save_nifti("root/labels/a.nii", LABEL.T) if ending == ".nii" else tifffile.imwrite("root/labels/a.tif", LABEL)
    with pytest.raises(InputError, match="data.geometry=ignore"):
        survey("root", dimensions=3)
    found = survey("root", dimensions=3, test=0, geometry="ignore")
    assert np.array_equal(found.label(found.layout.cases[0]), expected)


def test_what_a_stack_says_of_its_time_and_its_voxels():
    for name, voxels in (("a_0000", VOLUME), ("a", LABEL)):
        (folder := Path("root", "labelsTr" if name == "a" else "imagesTr")).mkdir(parents=True)
        tifffile.imwrite(folder / f"{name}.tif", voxels, imagej=True, metadata={"axes": "TYX", "unit": ""})
    with pytest.raises(InputError, match="a_0000.tif is a time series.* data.time=depth"):
        survey("root", dimensions=3)
    found = survey("root", dimensions=3, test=0, time="depth")
    assert found.spacing(case := found.layout.cases[0]) is None
    Path("root/imagesTr/a.json").write_text('{"spacing": [4, 1, 1]}')
    assert survey("root", dimensions=3, test=0, time="depth").spacing(case) == (4, 1, 1)
    assert survey("root", stored_by(found, 2), dimensions=3, test=0).isotropic_size(case) == VOLUME.shape


def test_a_sagittal_slice_goes_back_as_it_came():
    source = Path(save_nifti("a.nii", VOLUME[:1], np.diag([3.0, -1, 2, 1])))
    found = decode(source)
    save_like(found.pixels[..., 0], found.plane, source, Path("b.nii"))
    assert np.array_equal(nibabel.load("b.nii").dataobj, VOLUME[:1])


def test_contours_beside_a_series_are_named():
    for n in range(2):
        folder = write_series(f"root/patient{n}", tubes(n, VOLUME.shape)[0])
        (folder / "RS.dcm").write_bytes(bytes(128) + b"DICM....1.2.840.10008.5.1.4.1.1.481.3")
    assert "(patient0/RS.dcm and patient1/RS.dcm), but masks are needed" in cli("data", "root").err


def test_dicom_files_in_a_folder_for_each_class_are_images_and_series_are_volumes():
    for n in range(4):
        write_series(f"flat/{'ab'[n % 2]}", VOLUME[n : n + 1], series=f"1.2.{n}")
        write_series(f"deep/{'ab'[n % 2]}/{n}", tubes(n, VOLUME.shape)[0], "")
    for root, dimensions in (("flat", 2), ("deep", 3)):
        assert overview(recognise(DataSpec(root=root)))[:3] == ("classes", dimensions, 4)
