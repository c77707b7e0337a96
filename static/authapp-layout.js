// Tells the stylesheet whether the app's layout is light or dark, by the colour of its text.
// Not a module, so that it runs before the fragment is first painted.
{
  const fragment = document.getElementById("authapp");
  const probe = fragment.parentElement.appendChild(document.createElement("span"));
  probe.hidden = true;
  // Whatever the notation of the inherited colour, this one reads "oklab(LIGHTNESS A B)".
  probe.style.cssText = "color: color-mix(in oklab, currentColor, currentColor); transition: none";

  const follow = () => {
    const lightness = parseFloat(getComputedStyle(probe).color.slice("oklab(".length));
    if (lightness >= 0) fragment.dataset.scheme = lightness > 0.6 ? "dark" : "light";
  };
  follow();

  // The app may change its colours later: by a switch, by the system's setting, or slowly.
  const attributes = new MutationObserver(follow);
  for (let outer = fragment.parentElement; outer; outer = outer.parentElement) attributes.observe(outer, { attributes: true });
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", follow);
  for (const name of ["load", "transitionend"]) addEventListener(name, follow, true);
}
