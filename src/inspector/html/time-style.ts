/** On a phone, each state's figures stand under their own labels, so that nothing is off the screen. */
export const TIME_STYLE = `
.periods{padding:12px 16px}
.periods:focus-visible{outline:none}
.times ol{display:flex;flex-wrap:wrap;gap:0 20px;margin:0;padding:0;list-style:none}
.times .number,.times li .soft{white-space:nowrap}
.caveats{margin:0;padding:10px 16px;border-top:1px solid var(--rule);color:var(--soft);font-size:12.5px}
@media (max-width:640px){
.times thead{display:none}
.times tr{display:grid;grid-template-columns:3fr 4fr 2fr;gap:6px 8px;padding:12px 16px;border-top:1px solid var(--rule)}
.times tr>td:nth-child(n){min-width:0;padding:0;border:0;text-align:left}
.times td:not(.number){grid-column:1/-1}
.times td[data-label]::before{content:attr(data-label);display:block;color:var(--soft);font-size:12px;font-weight:600}
}
`;
