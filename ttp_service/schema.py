"""The TTP's own tables. Attributes, linkage keys, training data and results are encrypted blobs."""

import sqlalchemy as sa

metadata = sa.MetaData()

insurers = sa.Table(
    "insurers",
    metadata,
    sa.Column("name", sa.String(64), primary_key=True),
    sa.Column("enrolled_at", sa.Double, nullable=False),
)

attribute_sets = sa.Table(
    "attribute_sets",
    metadata,
    sa.Column("id", sa.String(32), primary_key=True),
    sa.Column("insurer", sa.String(64), sa.ForeignKey("insurers.name"), nullable=False),
    sa.Column("name", sa.String(64), nullable=False),
    sa.Column("records", sa.Integer, nullable=False),
    sa.Column("fits_spent", sa.Integer, nullable=False),
    sa.Column("fit_budget", sa.Integer),
    # Null for an exact set.
    sa.Column("release_epsilon", sa.Double),
    # How often a link has been used to change something. Null until someone is invited.
    sa.Column("link_changes", sa.BigInteger),
    sa.Column("retention_days", sa.Double),
    # For each upload whose values are still kept: how many rows the set then had, and the time.
    sa.Column("uploads", sa.JSON),
    sa.UniqueConstraint("insurer", "name", name="one_set_per_name"),
)

# One row for each person who was invited to report their own value. An answer is an encrypted blob.
invited = sa.Table(
    "invited",
    metadata,
    sa.Column("attribute_set", sa.String(32), primary_key=True),
    # The pseudonym, encrypted.
    sa.Column("person", sa.String(64), primary_key=True),
    sa.Column("status", sa.String(16), nullable=False),
    # The hash of the ticket of the one browser that may send a draw.
    sa.Column("ticket", sa.String(64)),
    sa.Column("responded_at", sa.Double),
    # The version of the notice that the person consented to.
    sa.Column("consent", sa.String(16)),
)

links = sa.Table(
    "links",
    metadata,
    sa.Column("sha256", sa.String(64), primary_key=True),
    sa.Column("attribute_set", sa.String(32), nullable=False),
    sa.Column("person", sa.String(64), nullable=False),
    sa.Column("notice", sa.String(16), nullable=False),
    sa.Column("expires_at", sa.Double, nullable=False),
    sa.Index("links_of_person", "attribute_set", "person"),
)

# The ledger: one row for each distinct fit on a private set.
releases = sa.Table(
    "releases",
    metadata,
    sa.Column("attribute_set", sa.String(32), primary_key=True),
    sa.Column("sha256", sa.String(64), primary_key=True),
    sa.Column("fit", sa.String(200), nullable=False),
    sa.Column("units", sa.BigInteger, nullable=False),
    sa.Column("created_at", sa.Double, nullable=False),
)

fits = sa.Table(
    "fits",
    metadata,
    # "insurer/the id that it chose", so that no insurer can name another's fit.
    sa.Column("key", sa.String(200), primary_key=True),
    sa.Column("attribute_set", sa.String(32), nullable=False),
    sa.Column("sha256", sa.String(64), nullable=False),
    sa.Column("parts", sa.Integer, nullable=False),
    sa.Column("status", sa.String(16), nullable=False),
    sa.Column("outcome", sa.JSON, nullable=False),
    sa.Column("created_at", sa.Double, nullable=False),
)

nonces = sa.Table(
    "nonces",
    metadata,
    sa.Column("nonce", sa.String(32), primary_key=True),
    sa.Column("expires_at", sa.Double, nullable=False, index=True),
)

audit = sa.Table(
    "audit",
    metadata,
    sa.Column("number", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("entry", sa.Text, nullable=False),
    sa.Column("link", sa.String(64), nullable=False),
)
