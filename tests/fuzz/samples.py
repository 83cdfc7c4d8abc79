"""Sound input of each kind, for the fuzzer to spoil."""

RECORDS = [
    'id,herd,milk,born\n01,"North, upper",21.5,2020-02-01\n2,B,NA,2021-03-04\n3,B,19,2020-12-31\n',
    "Export\n\nid;herd;milk\nA1;1;21,5\nA2;2;1.020,25\nA3;2;.\nTotal;;1041,75\n",
    "# id herd milk\n1 1 21.5\n2 1 0\n3 2 1e+01\n",
]
PEDIGREES = [
    "id,sire,dam,sex,born\nA,0,0,M,2001\nB,,NA,F,2002\nC,A,B,F,2005\nD,A,C,M,2008\n",
    "Tier\tVater\tMutter\tGeburtsdatum\n3\t1\t2\t01.02.20\n4\t1\t3\t13.02.23\n",
    "1 0 0 3 0 2 0 1 0 A\n2 0 0 3 0 2 0 0 1 B\n3 1 2 1 2005 2 1 0 0 C\n",
    "F1 A 0 0 1 -9\nF1 B 0 0 2 -9\nF1 C A B 2 1.5\nF2 A 0 0 1 -9\n",
]
MATRICES = [
    "id,A,B,C\nA,1,0,0.5\nB,0,1,0.5\nC,0.5,0.5,1\n",
    "1 1 1.5\n1 2 0.5\n2 2 1.5\n1 3 -1\n2 3 -1\n3 3 2\n",
]
GENOTYPES = [
    "id,m1,m2,m3\nA,0,1,2\nB,1,NA,0\nC,2,0.5,1\n",
    "A 01251\nB 11020\nC 20112\n",
    "FID IID PAT MAT SEX PHENOTYPE m1_A m2_C\nF A 0 0 1 -9 0 1\nF B 0 0 2 -9 NA 2\n",
    "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\tA\tB\n"
    "1\t10\tm1\tA\tG\t.\t.\t.\tGT\t0/1\t1|1\n1\t20\t.\tC\tT\t.\t.\t.\tGT:DP\t./.:0\t0/0:9\n",
]
PLINK = {
    ".bed": b"\x6c\x1b\x01\x38\x2d",
    ".bim": b"1 m1 0 10 A G\n1 m2 0 20 C T\n",
    ".fam": b"F A 0 0 1 -9\nF B 0 0 2 -9\nF C A B 2 -9\n",
}
FORMULAS = [
    "y ~ sex * x + C(herd) + additive(id)",
    "y ~ 0 + I(x^2) + np.log(w) + (1 + x|herd) + permanent(id)",
    "y ~ poly(x, 2) + bs(w, df=4) + offset(x) + additive(id, maternal=dam)",
    "y ~ (sex + x)**2 + (1 + x||herd) + student(1|herd:sex) + sire(sire, mgs=mgs)",
    "`y` ~ C(sex, contr.sum) / x - 1 + (1|herd/sex) + additive(0 + sex|id)",
]
VARIANCE_FORMULAS = ["~ sex + x + (1|herd)", "~ C(sex) + inverse_gamma(herd) + additive(id)"]
FORMULA_WORDS = [
    *("x", "w", "y", "y2", "sex", "herd", "id", "dam", "C", "I", "days", "scale", "offset"),
    *("additive", "student", "sire", "permanent", "inverse_gamma", "+ x", ":sex", "|", "||", "()"),
]
PRIORS = [
    "nu=Gamma(2, 0.1)",
    "nu=Grid([4, 10, 100])",
    "var_herd=0.4",
    "var_residual=Uniform(0.5, 1.8)",
    "var_herd=ScaledInverseChiSquared(4, 0.5)",
    "b[x]=Normal(0, 1)",
    "cov_additive=InverseWishart(5, [[1, 0.2], [0.2, 0.6]])",
    "cov_additive=LKJ(2)",
]
