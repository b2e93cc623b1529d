"""What --dry-run prints of the vasoreactivity analysis."""

from collections.abc import Iterator

from bids_mrfparc.analyses.cvr.plan import CvrJob


def describe_cvr(unit: CvrJob) -> Iterator[str]:
    run, co2 = unit.run, unit.end_tidal
    yield f"cvr: {unit.names.path('*')}"
    yield f"  ASL run:      {run.series} ({run.keep.sum()} of {len(run.keep)} volumes kept)"
    yield f"    context:    {run.context_file}"
    yield f"    confounds:  {run.confounds_file or 'none'}"
    yield f"    brain mask: {run.brain_mask or 'none'}"
    yield f"    events:     {unit.events}"
    yield f"    CO2 blocks: {', '.join(f'{start:g} to {end:g} s' for start, end in unit.design.blocks)}"
    yield "    end-tidal:  " + (
        f"{co2.file} ({co2.baseline:.1f} mmHg, {co2.change:+.1f} on CO2)" if co2 else "none"
    )
    yield f"  lesion:       {unit.lesion.file if unit.lesion else 'none'}"
    yield f"  grey matter:  {unit.matter_maps[0] if unit.matter_maps else 'from the template'}"
