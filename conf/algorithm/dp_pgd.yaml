name: dp_pgd
_target_: dptorch.DPPGD
variant: paper
c: null
averaging: 1.0
