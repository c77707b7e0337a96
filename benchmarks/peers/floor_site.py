"""The least that Flask can do: answer, or commit one UPDATE and answer."""

import os
import sys

from flask import Flask
from sqlalchemy import Column, Integer, MetaData, Table, bindparam, create_engine

application = Flask(__name__)
# Autocommit makes the UPDATE and its commit one round trip, as they are in the product.
engine = create_engine(os.environ["DATABASE_URL"], isolation_level="AUTOCOMMIT", pool_size=8)
counters = Table("counters", MetaData(), Column("id", Integer, primary_key=True), Column("value", Integer))
increment = counters.update().where(counters.c.id == bindparam("row")).values(value=counters.c.value + 1)


@application.get("/empty")
def empty() -> str:
    return ""


@application.post("/update/<int:row>")
def update(row: int) -> tuple[str, int]:
    with engine.connect() as connection:
        return "", 200 if connection.execute(increment, {"row": row}).rowcount else 404


if __name__ == "__main__":
    rows = range(int(sys.argv[1]))
    counters.create(engine)
    with engine.connect() as setup:
        setup.execute(counters.insert(), [{"id": row, "value": 0} for row in rows])
    print(*rows, sep="\n")
