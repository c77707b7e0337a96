"""An app that uses authapp as it is imported, and is then forked by Celery, gunicorn or multiprocessing."""

import multiprocessing
import os
import sys

from celery import Celery
from flask import Flask

import authapp
from authapp.testing import sign_in

EMAILS = [f"user{number}@example.com" for number in range(4)]
PASSWORD = "correct horse battery"

app = Flask("host")
authapp.Authapp(app)
celery = Celery(broker=os.environ.get("BROKER"), backend=os.environ.get("BROKER"))


@app.get("/work/<email>")
def work(email):
    """Read, write and hash, often enough that processes which shared a connection would get each other's answers."""
    for _ in range(15):
        assert authapp.get_user(email).email == email
    authapp.update_user(email, name=str(os.getpid()), password=PASSWORD)
    authapp.revoke_sessions(email)
    return {"email": authapp.get_user(email).email, "pid": os.getpid()}


@app.get("/notes")
@authapp.login_required
def notes():
    return authapp.current_user.email


@celery.task(name="work")
def outside_a_request(email):
    with app.app_context():
        return work(email)


def inside_a_request(email):
    client = app.test_client()
    sign_in(client, email)
    assert client.get("/notes").text == email
    return client.get(f"/work/{email}").json


with app.app_context():
    for each in EMAILS:
        authapp.get_user(each) or authapp.create_user(each)
        authapp.start_session(each)
    work(EMAILS[0])


def main(parent):
    """Work in children and in their parent at once, and in the parent again once they have exited."""
    if parent == "serves":
        inside_a_request(EMAILS[0])
    jobs = [outside_a_request.run, inside_a_request, outside_a_request.run]
    children = [
        multiprocessing.get_context("fork").Process(target=job, args=[email])
        for job, email in zip(jobs, EMAILS[1:], strict=True)
    ]
    for child in children:
        child.start()
    inside_a_request(EMAILS[0])
    for child in children:
        child.join()
    assert [child.exitcode for child in children] == [0, 0, 0]
    with app.app_context():
        assert [authapp.get_user(email).name for email in EMAILS[1:]] == [str(each.pid) for each in children]
    assert inside_a_request(EMAILS[0])["email"] == EMAILS[0]


if __name__ == "__main__":
    main(*sys.argv[1:])
