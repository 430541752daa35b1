// A plain script, since a page that is opened from a file loads no modules, and could not say so.
{
  const problem = /** @type {HTMLElement} */ (document.getElementById("problem"));
  if (location.protocol === "file:") {
    problem.textContent =
      "Browsers run no model in a page that is opened from file://. Put this folder on a web " +
      "host, or run “python -m http.server” in it and open http://localhost:8000.";
  } else {
    import("./app.js").catch((error) => {
      problem.textContent = `The page cannot start: ${error.message}. Reload, or update the browser.`;
    });
  }
}
