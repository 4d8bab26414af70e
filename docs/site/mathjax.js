// Pages arrive with \( and \[ around their mathematics, and notebooks with dollar signs.
window.MathJax = {
  tex: { inlineMath: [["\\(", "\\)"], ["$", "$"]] },
  options: { ignoreHtmlClass: "jp-CodeCell" },
};
