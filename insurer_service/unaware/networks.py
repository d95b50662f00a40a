"""An average of small networks, which goes with neural heads."""

from insurer_service.pricing.rating import OwnModel
from insurer_service.spec import ModelSpec
from insurer_service.unaware.interface import TrainingData, UnawareFit


def is_asked_for(spec: ModelSpec) -> bool:
    return spec.fit.is_neural


def fit(data: TrainingData) -> UnawareFit:
    # Imported here, because it loads torch.
    from insurer_service.transforms.network import fit_unaware_networks

    book, spec, rows = data.book, data.book.spec, data.book.fitted_rows
    networks = fit_unaware_networks(
        data.fitted_design, book.y[rows], book.v[rows], book.person[rows], spec.loss_family, spec.fit, spec.seed
    )
    model = OwnModel(transform=data.transform, unaware=networks)
    return UnawareFit(model, prices=networks.prices(data.design)[0])
