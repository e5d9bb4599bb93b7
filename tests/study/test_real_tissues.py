"""Ordinary studies, with their keys given, get no warning."""

import pytest
from studies import cohort, heard

import spatialbayes as sb

TISSUES = """
breast_cancer_4layers breast_cancer_layer2 cosmx_colon_113k_8features crc_codex diabetes_imc
dlpfc_151510_500genes dlpfc_4sections_components embryo_seqfish heart_9sections her2st_4patients
liver_3samples merfish_hypothalamus_3slices merfish_hypothalamus_normalised merfish_lung mob_rep11
osmfish_cortex seqfish_hippocampus_field43 slideseq_crop starmap_3d_28genes starmap_mpfc_3slices
starmap_v1_1020genes starmap_v1_160genes_4mice synovium_6patients visium_breast_crop
visium_mouse_anterior_500genes xenium_breast_crop_17k
"""


@pytest.mark.long
@pytest.mark.parametrize("name", TISSUES.split())
def test_a_real_study_is_read_without_alarm(real, name):
    adata, keys = real(name), {}
    if "sample" in adata.obs:
        unit = "patient" if "patient" in adata.obs else "sample"
        keys = {"library_key": "sample", "replicate_key": unit}
    if "condition" in adata.obs:
        keys |= {"condition_key": "condition", "reference": adata.obs["condition"].iloc[0]}
    assert heard(sb.get.study_design, adata, **keys) == []


@pytest.mark.parametrize("seed", range(12))
def test_a_simulated_study_is_read_without_alarm(seed):
    sizes = {"n_sections": 1 + seed % 3, "n_locations": 40 * (1 + seed), "rng": seed}
    adata = cohort(2 + seed % 4, changed_fraction=0.2, mean_count=0.1 * 3 ** (seed % 5), **sizes)
    keys = {"replicate_key": "patient", "library_key": "section"}
    assert heard(sb.get.study_design, adata, "condition", **keys) == []
