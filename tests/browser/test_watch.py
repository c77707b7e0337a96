"""The watch that the other tests rely on does notice things."""

import pytest

from tests.support.browser import Browsers


@pytest.mark.parametrize(
    ("markup", "complaint"),
    [
        ("<script>null.x</script>", "Uncaught"),
        ("<script>console.error('oh dear')</script>", "oh dear"),
        (
            '<meta http-equiv="Content-Security-Policy" content="style-src \'none\'"><p style="color: red">',
            "Content Security Policy",
        ),
    ],
)
def test_a_complaint_fails_the_test(chromium, markup, complaint):
    with pytest.raises(AssertionError, match=complaint), Browsers(chromium) as browsers:
        browsers().new_page().set_content(markup)
